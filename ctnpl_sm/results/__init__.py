"""What a fit returns: estimates, tests, tables, counterfactuals and saved files."""

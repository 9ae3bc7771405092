"""The statsmodels models, and the estimators that users call on them."""

"""From a specification to arrays, and the catalog of ready-made games."""

"""From a DataFrame to checked transitions: the only place that knows what users' data look like."""

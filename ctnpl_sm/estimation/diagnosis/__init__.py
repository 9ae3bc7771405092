"""Put a fit into words: why it failed, or what may be wrong with its estimates."""

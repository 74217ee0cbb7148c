"""The nonzeros of a factor: chosen by distance, or thinned by selection within a budget."""

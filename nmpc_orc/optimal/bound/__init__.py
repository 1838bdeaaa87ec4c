"""The optimum with perfect foresight, by direct collocation and IPOPT. `search` is the entry point."""

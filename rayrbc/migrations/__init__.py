"""All that knows an earlier stored format. It goes by stored keys and names, which stay."""

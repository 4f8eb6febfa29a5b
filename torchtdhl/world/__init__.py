"""Arena, reward and protocol. Knows nothing of neurons."""

"""Arena, body, reward and protocol. Knows nothing of neurons."""

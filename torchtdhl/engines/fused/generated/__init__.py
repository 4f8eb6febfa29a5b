"""A user's activation or rule as machine code: traced, analysed, generated and checked."""

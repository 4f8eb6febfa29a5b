"""The parts that models are built from, and what is done to a built agent between trials."""

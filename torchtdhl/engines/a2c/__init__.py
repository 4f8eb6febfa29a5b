"""The paper's deep-RL baseline, and the only user of autograd."""

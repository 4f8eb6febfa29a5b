"""Train, sweep, resume and doctor: where work runs, and how it is watched."""

"""Where and when work runs: placement, jobs, pools and interrupts."""

"""Tables that have measures of trials, in place of their tracks."""

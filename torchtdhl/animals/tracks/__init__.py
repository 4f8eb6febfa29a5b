"""Animals' paths, from the files that labs keep them in."""

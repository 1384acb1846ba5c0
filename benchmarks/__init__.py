"""Speed, memory and bytes, each beside a baseline. Run them while nothing else runs."""

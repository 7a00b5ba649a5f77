"""What pilots share. A pilot tunes the guide, the test functions and the start, and freezes them."""

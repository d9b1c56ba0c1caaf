"""What is learned: built-in systems, the user's simulators and records, and the views of them."""

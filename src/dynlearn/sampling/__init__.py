"""Where the simulator is called, the settings that follow from that, and the prepared run."""

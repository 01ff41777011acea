"""Where does the work run? Devices, launchers, messages between processes, and memory."""

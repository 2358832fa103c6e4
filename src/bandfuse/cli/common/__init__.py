"""What the commands share: options, messages and the set-up of the process."""

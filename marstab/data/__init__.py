"""From a file or a field table to one frozen, checked panel."""

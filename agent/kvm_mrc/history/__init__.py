"""Each VM's curves and peaks, hour by hour, kept on disk so that advice covers its worst hour."""

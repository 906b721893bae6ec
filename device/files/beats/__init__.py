"""Files of beats or intervals, which hold no ECG."""

"""The part of HL7 v2 that waveforms and heart rates need."""

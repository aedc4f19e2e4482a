"""The DFT beamspace and the choice of beams."""

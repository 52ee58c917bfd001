"""Wilson loops on planes of the zone, and the test for time reversal."""

"""From scores to alarms: SPOT, delays and deadbands."""

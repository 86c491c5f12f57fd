"""One likelihood for a marker's measurements and the event, integrated over the marker's curve."""

"""From records to the bars of one panel."""

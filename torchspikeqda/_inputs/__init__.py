"""From the arrays, labels and masks that users pass to one checked batch."""

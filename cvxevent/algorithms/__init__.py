"""Methods that take several solves, and the bookkeeping that they share."""

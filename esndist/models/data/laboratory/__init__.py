"""Results as laboratories report them, such as ``<0.5`` or ``ND``."""

//! The scheduler and the kernel FIB.

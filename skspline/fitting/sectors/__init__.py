"""A fit of any area: sectors that are solved apart, kept in a store, and joined."""

members: 10
duration: 490
transient: 10
heldout: 20000

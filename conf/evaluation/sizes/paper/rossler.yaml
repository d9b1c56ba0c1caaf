members: 64

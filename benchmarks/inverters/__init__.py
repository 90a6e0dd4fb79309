"""Mock inverters that share no code with the product, and a rig that runs its commands against them."""

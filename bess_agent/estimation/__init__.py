"""What are each module's power, SoC, response and parameters, really?"""

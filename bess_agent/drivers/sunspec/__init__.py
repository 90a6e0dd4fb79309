"""SunSpec: what its models mean for a battery module or a meter, and a simulator for rehearsals."""

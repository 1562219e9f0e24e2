"""What the tasks of any solver share: the job, the graph that they form, and what a process does around each."""

"""What the learners share: checkpoints, small networks, exploration, experience replay and threads."""

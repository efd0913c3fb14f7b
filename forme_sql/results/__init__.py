"""What an analysis, a plan and an A/A test found: data alone, which `output` renders."""

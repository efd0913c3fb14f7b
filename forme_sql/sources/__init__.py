"""Where rows come from: tables, dbt references, files and frames, each as a `Relation`."""

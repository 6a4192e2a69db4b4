# The settings of a whole run. Set each tidemark_ name under `all` in the inventory, or with -e.
first: "{{ hostvars[groups.generators[0]] }}"
results: "{{ [first.inventory_dir, first.tidemark_results | default('results')] | path_join }}"
lead: "{{ first.tidemark_lead | default(10 + groups.generators | length) }}"
time_limit: "{{ first.tidemark_time_limit | default(3600) }}"

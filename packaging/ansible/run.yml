# Installs tidemark, starts every generator at one wall-clock time, and merges their results:
#   ansible-playbook -i inventory.yml run.yml
# example-inventory.yml shows the variables.

- name: Prepare the results
  hosts: localhost
  gather_facts: false
  vars_files: [defaults.yml]
  tasks:
    - name: Check that tidemark is here to merge them
      ansible.builtin.command: tidemark --version
      changed_when: false

    - name: Make their folder
      ansible.builtin.file: { path: "{{ results }}/{{ item }}", state: directory, mode: "755" }
      loop: [generators, servers]

    - name: Remove the sums of an earlier run
      ansible.builtin.file: { path: "{{ results }}/{{ item }}", state: absent }
      loop: [generators.json, generators.html, servers.json, servers.html]

    # So a host that drops out is named in the report, and an earlier run's file cannot stand in for it.
    - name: Count each host as failed until it delivers
      ansible.builtin.copy:
        dest: "{{ results }}/{{ 'servers' if item in groups.servers | default([]) else 'generators' }}/{{ item }}.json"
        content: "{{ {'schema': 1, 'host': item, 'failure': 'it could not be reached or prepared'} | to_json }}"
        mode: "644"
      loop: "{{ groups.generators + groups.servers | default([]) }}"

- name: Run
  hosts: servers:generators
  become: true
  gather_facts: false
  vars_files: [defaults.yml]
  vars:
    role: "{{ 'servers' if 'servers' in group_names else 'generators' }}"
    arguments: >-
      {{ '--config ' ~ folder.path ~ '/run.toml' if tidemark_config is defined else '' }}
      {{ tidemark_flags | default('') }} --progress off --json {{ folder.path }}/run.json
    daemon: start-stop-daemon --exec /usr/bin/tidemark --pidfile {{ folder.path }}/pid
  tasks:
    - name: Make a folder for this run
      ansible.builtin.tempfile: { state: directory, prefix: tidemark. }
      register: folder

    - name: Run in that folder
      block:
        - name: Install the package
          ansible.builtin.import_tasks: install.yml
          when: tidemark_package is defined

        - name: Copy the configuration
          ansible.builtin.copy:
            src: "{{ [inventory_dir, tidemark_config] | path_join }}"
            dest: "{{ folder.path }}/run.toml"
            mode: "600"
          when: tidemark_config is defined

        - name: Start the servers
          ansible.builtin.command: >-
            {{ daemon }} --start --background --make-pidfile --output {{ folder.path }}/log --
            serve --duration {{ time_limit }} {{ arguments }}
          when: role == 'servers'

        - name: Wait until they answer or give up
          ansible.builtin.wait_for:
            path: "{{ folder.path }}/log"
            search_regex: "^(ready|tidemark):"
            timeout: 120
          when: role == 'servers'

        - name: Choose the time to start
          ansible.builtin.set_fact:
            start_at: "{{ lookup('pipe', 'date +%s') | int + lead | int }}"
          run_once: true

        - name: Start the generators
          ansible.builtin.shell: >-
            timeout {{ time_limit }} tidemark load --start-at {{ start_at }} {{ arguments }}
            >{{ folder.path }}/log 2>&1; touch {{ folder.path }}/ended
          async: "{{ time_limit | int + 60 }}"
          poll: 0
          when: role == 'generators'

        - name: Wait until they end
          ansible.builtin.wait_for:
            path: "{{ folder.path }}/ended"
            timeout: "{{ time_limit | int + 60 }}"
          when: role == 'generators'

      always:
        - name: Stop the servers
          ansible.builtin.command: "{{ daemon }} --stop --oknodo --retry TERM/60/KILL/5"
          failed_when: false
          when: role == 'servers'

        - name: Collect the results
          ansible.builtin.import_tasks: collect.yml

- name: Report
  hosts: localhost
  gather_facts: false
  vars_files: [defaults.yml]
  tasks:
    - name: Merge the results of the generators, and those of the servers
      ansible.builtin.command:
        chdir: "{{ results }}/{{ item }}"
        argv: "{{ command + groups[item] | map('regex_replace', '$', '.json') | list }}"
      vars:
        command: [tidemark, report, --json, "../{{ item }}.json", --html, "../{{ item }}.html"]
      loop: [generators, servers]
      when: groups[item] | default([]) | length > 0
      register: merged
      failed_when: false

    - name: Show the generators' sum
      ansible.builtin.debug: { msg: "{{ merged.results[0].stdout_lines + ['in ' ~ results] }}" }

    - name: Name the hosts that failed
      ansible.builtin.fail: { msg: "{{ failures }}" }
      vars:
        failures: "{{ merged.results | selectattr('rc', 'defined') | selectattr('rc') | map(attribute='stderr') | list }}"
      when: failures | length > 0

- name: Fetch the results
  ansible.builtin.fetch:
    src: "{{ folder.path }}/run.json"
    dest: "{{ results }}/{{ role }}/{{ inventory_hostname }}.json"
    flat: true
    fail_on_missing: false
  register: fetched

- name: Read the last words of a run that left none
  ansible.builtin.command: tail -n 1 {{ folder.path }}/log
  register: log
  changed_when: false
  failed_when: false
  when: fetched.checksum is not defined

- name: Put them in place of its results
  ansible.builtin.copy:
    dest: "{{ results }}/{{ role }}/{{ inventory_hostname }}.json"
    content: "{{ {'schema': 1, 'host': inventory_hostname, 'failure': why} | to_json }}"
    mode: "644"
  vars:
    why: "{{ log.stdout if log.stdout is match('tidemark: ') else 'it ended with no results' }}"
  delegate_to: localhost
  become: false
  when: log.rc | default(1) == 0

- name: Remove this run's folder
  ansible.builtin.file: { path: "{{ folder.path }}", state: absent }

- name: Copy the package
  ansible.builtin.copy:
    src: "{{ [inventory_dir, tidemark_package] | path_join }}"
    dest: "{{ folder.path }}/tidemark.deb"
    mode: "644"

- name: Update the lists of packages
  ansible.builtin.command: apt-get -o DPkg::Lock::Timeout=300 update
  when: tidemark_apt_update | default(true) | bool

# Ansible's apt module would pass over a new build that has the version of the old one.
- name: Install it with its dependencies
  ansible.builtin.command: >-
    apt-get -o DPkg::Lock::Timeout=300 install --yes --reinstall --allow-downgrades
    {{ folder.path }}/tidemark.deb
  environment: { DEBIAN_FRONTEND: noninteractive }

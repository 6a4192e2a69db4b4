# Two generators and one server. Ansible reaches each by its name, over a link that is not under test.
# Paths are relative to this file.
all:
  vars:
    tidemark_package: tidemark_0.1.0_amd64.deb # leave it out where tidemark is installed

# Leave this group out to load a server that is not tidemark.
servers:
  hosts:
    server:
      tidemark_flags: --port 0000:3b:00.0 --addr 198.18.0.1/24 --cores 2-5 --listen 80=http

generators:
  vars:
    tidemark_config: load-http.toml
  hosts:
    gen1:
      tidemark_flags: --port 0000:3b:00.0 --addr 198.18.0.11/24 --cores 2,3 --set load.seed=1
    gen2:
      tidemark_flags: --port 0000:3b:00.0 --addr 198.18.0.12/24 --cores 2,3 --set load.seed=2

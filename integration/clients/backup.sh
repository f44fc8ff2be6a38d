# shellcheck shell=bash disable=SC2154 # common.sh sets the variables
# `railyard backup` through OpenSSH.

# Makes ./ssh_config, whose host `vault` is an sshd that ssh starts on a pipe. Debian's package would
# start one on port 22, so it is only unpacked, and gets its user and its directory in a namespace.
make_vault() {
    apt-get -qq download openssh-server || { update_package_lists && apt-get -qq download openssh-server; }
    dpkg-deb --extract openssh-server_*.deb openssh
    ssh-keygen -q -t ed25519 -N '' -f host_key
    ssh-keygen -q -t ed25519 -N '' -f user_key
    printf '%s\n' "root::0:0::$scratch:/bin/sh" 'sshd:*:65534:65534::/run/sshd:/bin/false' >passwd
    cat >sshd_config <<END
HostKey $scratch/host_key
AuthorizedKeysFile $scratch/user_key.pub
StrictModes no
SetEnv PATH=$PATH
END
    cat >sshd <<END
mount -t tmpfs none /run && mkdir /run/sshd && mount --bind $scratch/passwd /etc/passwd &&
    exec $scratch/openssh/usr/sbin/sshd -i -f $scratch/sshd_config -E $scratch/sshd.log
END
    cat >ssh_config <<END
Host vault
ProxyCommand unshare --mount sh $scratch/sshd
IdentityFile $scratch/user_key
UserKnownHostsFile $scratch/known_hosts
BatchMode yes
END
    echo "vault $(<host_key.pub)" >known_hosts
}

case_backup_ssh() {
    local target="it's \$far; away" command backup
    make_vault
    make_image image
    start_server "${SMALL_ARRAY[@]}" --set array.layout=shingled --http 127.0.0.1:0 "$@"
    nbdcopy image "$uri"

    railyard backup array "vault:$target" --ssh 'ssh -F ssh_config' --rate 10MB &
    backup=$!
    await "$backup" test -S "$target/controller/control.sock"
    await "$backup" target_is '.receive.received_bytes > 5e6'
    pkill -KILL -P "$backup" -x ssh
    if wait "$backup"; then fail "a backup has survived its link"; fi
    await "$server" target_is '.receive.running == false'

    # As the timer runs it.
    command=$(sed -n 's|^ExecStart=/usr/bin/\(.*\)/var/lib/railyard/|\1|p' "$repository/packaging/systemd/railyard-backup.service")
    qemu-io -f raw -c 'write -P 5 1M 1M' "$uri"
    qemu-io -f raw -c 'write -P 5 1M 1M' image
    printf '#!/bin/sh\nexec ssh -F ssh_config "$@"\n' >vault-ssh
    chmod +x vault-ssh
    TARGET=vault:$target OPTIONS='--ssh ./vault-ssh' IFS=' ' sh -c "${command/\$\{TARGET\}/\"\$TARGET\"}" | tee sent.log
    grep 'Sent the rest of' sent.log
    railyard backup array "vault:$target" --ssh ./vault-ssh --verify
    curl -fsS --noproxy '*' "$(sed -n 's/^Watch it at //p' server.log)metrics" | grep -F 'railyard_backup_age_seconds{target="vault:'
    railyard serve "$target" --run "qemu-img compare -f raw -F raw image \"\$uri\""
    stop_server
}

target_is() {
    railyard status "$target" --json | jq -e "$1" >/dev/null
}

# shellcheck shell=bash disable=SC2154 # common.sh sets the variables
# How Railyard fits a system: socket activation, the Debian package, and the README's commands.

case_activation() {
    local listener
    socat -u "UNIX-RECV:$scratch/notify" CREATE:notices.log &
    listener=$!
    await "$listener" test -S notify
    systemd-socket-activate --listen "$socket" --setenv "NOTIFY_SOCKET=$scratch/notify" \
        "$(command -v railyard)" serve array "${SMALL_ARRAY[@]}" "$@" >server.log 2>&1 &
    server=$!
    await "$server" grep -q Listening server.log
    [[ ! -e array && ! -s notices.log ]] || fail "the server started before its first client"

    make_image image
    nbdcopy --flush image "$uri"
    await "$server" grep -q READY=1 notices.log
    if find_port; then fail "the server also listens on port $port"; fi
    kill -TERM "$server"
    wait "$server"
    await "$listener" grep -q STOPPING=1 notices.log
    [[ -S $socket ]] || fail "the server removed a socket that was not its own"

    # libnbd starts a server by the same protocol.
    nbdcopy -- [ railyard serve array --read-only ] copy
    cmp -n "$(stat -c %s image)" image copy
}

# The package goes into a root of its own, which leaves this machine as it was.
case_package() {
    local package name dpkg=(dpkg "--root=$scratch/root" --log=dpkg.log --force-script-chrootless)
    package=$(RAILYARD_BIN=$(dirname "$(command -v railyard)") "$repository/packaging/deb/build.sh" .)
    lintian --fail-on error "$package"
    mkdir -p root/{etc,var/lib/dpkg}
    "${dpkg[@]}" --force-depends --force-not-root --path-include='*' --install "$package"
    grep ^railyard: root/etc/passwd

    for name in railyard railyard-fault railyard-bench; do
        "root/usr/bin/$name" --help | grep Examples
        zgrep -q Examples "root/usr/share/man/man1/$name.1.gz"
    done
    completes railyard serve --ht -- --http
    completes railyard-fault array kill pi -- picker
    completes railyard-bench speed --la -- --layout
    root/usr/bin/railyard serve array "$@" --run "nbdinfo \"\$uri\""

    for name in root/lib/systemd/system/*; do sed "s|/usr/|$scratch/root&|" "$name" >"${name##*/}"; done
    # Many mistakes only make it print a warning.
    systemd-analyze verify --man=no ./railyard{.service,.socket,-attach@.service,-backup.service,-backup.timer} 2>&1 | tee verify.log
    if grep railyard verify.log; then fail "systemd finds fault with the units"; fi

    "${dpkg[@]}" --purge railyard
    [[ ! -e root/usr/bin/railyard ]] || fail "the package left its files behind"
}

# completes WORD... -- EXPECTED: whether bash would offer this for the last of the words.
completes() {
    bash -c 'source "root/usr/share/bash-completion/completions/$1"
        COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
        $(complete -p "$1" | grep -oP -- "-F \K\S+") "$1" "${@: -1}" "${@: -2:1}"
        printf "%s\n" "${COMPREPLY[@]}"' bash "${@:1:$#-2}" | grep -x -- "${@: -1}"
}

# Runs each line of the README's sh blocks that needs no root, with the binaries that are built.
case_readme() {
    local line count=0
    while IFS= read -r -u 3 line; do
        echo "$ $line"
        case $line in
            'cargo run --release -- '*)
                eval "exec railyard ${line#*-- } >server.log 2>&1 &"
                server=$!
                await "$server" grep -qs 'Attach it' server.log
                ;;
            '' | '#'* | sudo\ * | cargo\ *) continue ;;
            *) eval "$line" ;;
        esac
        count=$((count + 1))
    done 3< <(awk '/^```/ { inside = /sh$/; next } inside' "$repository/README.md")
    ((count >= 5)) || fail "found only $count commands in the README"
    await "$server" status_is '.state == "healthy"'
    stop_server
}

# Runs each line of the recipes that needs no root. case_kernel tries LUKS and nbdtab in its guest.
case_recipes() {
    local line count=0
    make_image disk.img
    while IFS= read -r -u 3 line; do
        echo "$ $line"
        [[ $line == sudo\ * ]] || eval "$line"
        count=$((count + 1))
    done 3< <(awk '/^```/ { inside = /sh$/; next } inside' "$repository/docs/recipes.md")
    ((count >= 10)) || fail "found only $count commands in the recipes"
    truncate --reference disk.img copy.img
    cmp disk.img copy.img
    railyard serve new --run "qemu-img dd -f raw -O raw bs=1M count=96 \"if=\$uri\" of=moved.img"
    cmp disk.img moved.img
}

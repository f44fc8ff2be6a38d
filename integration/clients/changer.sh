# shellcheck shell=bash disable=SC2154 # common.sh sets the variables
# The changer, under the script that Bacula drives mtx with.

# Unpacks Debian's script, so that no daemon is installed, and moves its three fixed paths here.
fetch_mtx_changer() {
    apt-get -qq download bacula-sd || { update_package_lists && apt-get -qq download bacula-sd; }
    dpkg-deb --extract bacula-sd_*.deb bacula
    sed "s|/etc/bacula/scripts|$scratch|; s|/var/lib/bacula|$scratch|; s|/usr/sbin/mtx|$scratch/mtx|" \
        bacula/etc/bacula/scripts/mtx-changer >mtx-changer
    # After a load it waits for this pattern from `mt`, which has no tape to ask.
    { cat bacula/etc/bacula/scripts/mtx-changer.conf && echo 'ready=.'; } >mtx-changer.conf
    ln -s "$(command -v railyard)" mtx
}

# changer COMMAND [SLOT DRIVE]
changer() {
    sh mtx-changer array "$1" "${2-0}" /dev/null "${3-0}"
}

case_bacula() {
    local slot in_drive="nbd+unix:///drive/1?socket=$socket"
    fetch_mtx_changer
    start_server "${SMALL_ARRAY[@]}" "$@"
    [[ $(changer slots) == 16 && $(changer loaded 0 1) == 0 ]] || fail "it does not begin empty"
    refused 'drive 1 is empty' qemu-img info "$in_drive"
    for slot in 1 7 16; do
        head -c 40M /dev/urandom >"tape$slot"
        changer load "$slot" 1
        nbdcopy "tape$slot" "$in_drive"
        changer unload "$slot" 1
    done

    railyard-fault array kill picker 2
    changer load 3 0
    restart_server
    changer list | cut -d : -f 1 | sort -n | cmp - <(seq 16)
    [[ $(changer list | cut -d : -f 2 | sort -u | grep -c '^R') == 16 ]] || fail "tags are missing"
    changer listall | grep -E '^D:0:F:3:R[0-9A-F]{4}S00003$'
    for slot in 16 1 7; do
        changer load "$slot" 1
        [[ $(changer loaded 0 1) == "$slot" ]] || fail "drive 1 does not have $slot"
        nbdcopy "$in_drive" - | cmp - "tape$slot"
        changer unload "$slot" 1
    done
    refused 'Drive 0 Full' changer load 4 0
    status_is '.state == "degraded"'
    stop_server
}

# shellcheck shell=bash disable=SC2154 # common.sh sets the variables
# The kernel's own client, in an emulated guest, so that the host needs no NBD driver.
#
# The guest has no network. The server's socket is joined to one of its serial ports.

readonly KERNEL=$repository/target/guest-kernel
readonly GUEST_MODULES=(virtio_pci virtio_console virtio_blk crc32c_generic nbd ext4 xfs btrfs dm-crypt
    xts ecb)
readonly GUEST_PROGRAMS=(nbd-client socat railyard railyard-fault cryptsetup mkfs.ext4 mkfs.xfs
    mkfs.btrfs resize2fs e2fsck fsfreeze sqlite3)

# Puts Debian's kernel in $KERNEL, with the modules that the guest needs and the order to load them.
fetch_kernel() {
    local package release module
    update_package_lists
    package=$(apt-cache depends linux-image-amd64 | awk '/Depends: linux-image/ { print $2; exit }')
    apt-get -qq -o APT::Sandbox::User=root download "$package"
    dpkg-deb -x "$package"_*.deb package
    release=${package#linux-image-}
    [[ -d package/lib ]] || ln -s usr/lib package/lib
    busybox depmod -b package "$release"

    mkdir -p kernel/modules
    cp "package/boot/vmlinuz-$release" kernel/vmlinuz
    # A line of modules.dep names a module and then what it needs, in reverse order of loading.
    for module in "${GUEST_MODULES[@]}"; do
        sed -n "\|/$module\.ko[.a-z]*:|s/://p" "package/lib/modules/$release/modules.dep" | xargs -rn1 | tac
    done | awk '!seen[$0]++' | while read -r module; do
        cp "package/lib/modules/$release/$module" kernel/modules
        basename "$module" >>kernel/modules/order
    done
    mkdir -p "$(dirname "$KERNEL")"
    mv -T kernel "$KERNEL"
}

# Puts in ./root what every guest needs.
make_bare_initramfs() {
    mkdir -p root/{bin,tools,dev,etc,proc,sys,mnt}
    cp -r "$KERNEL/modules" root
    cp "$(command -v busybox)" root/bin
    install "$repository/integration/clients/guest-init.sh" root/init
}

pack_initramfs() {
    (cd root && find . | cpio --quiet -o -H newc) >initramfs
}

make_initramfs() {
    local program path
    make_bare_initramfs
    cp "$repository/packaging/examples/nbdtab" root/etc
    for program in "${GUEST_PROGRAMS[@]}"; do
        path=$(command -v "$program")
        cp "$path" root/tools
        ldd "$path" | grep -o '/[^ ]*' | xargs cp --parents -t root
    done
    # A part of the tree, since the emulated processor is slow.
    make_tree
    mkdir root/tree
    cp -r tree/{1..20} root/tree
    pack_initramfs
}

# boot STEP: runs one step of guest-init.sh.
boot() {
    local guest
    rm -f port
    : >console.log
    qemu-system-x86_64 -accel tcg -m 1024 -nodefaults -nic none -display none -no-reboot \
        -kernel "$KERNEL/vmlinuz" -initrd initramfs -append "console=ttyS0 quiet panic=-1 step=$1" \
        -serial file:console.log -device virtio-serial-pci -device virtserialport,chardev=nbd \
        -chardev socket,id=nbd,path=port,reconnect=1 2>qemu.log &
    guest=$!
    # Joined only now, because a slow boot could outlast the time that a handshake may take.
    await "$guest" grep -q 'guest: ready' console.log
    ln -s "$socket" port
    wait "$guest"
    expect_guest_passed
}

expect_guest_passed() {
    grep -q 'guest: passed' console.log
    if sed '/guest: errors are due/q' console.log | grep -E 'I/O error|EXT4-fs error|BTRFS error|Corruption'; then
        fail "the guest's kernel reported errors"
    fi
}

case_kernel() {
    make_initramfs
    start_server "$@"
    (($# > 0)) || status_is '(.size / 1e9 | round) == 1950'
    boot fill
    grep "guest: attached $(nbdinfo --size "$uri") bytes" console.log
    restart_server
    boot check
    boot encrypt
    stop_server
}

# With one drive, the partition scan loads the first set, and the guest's read must exchange it.
case_kernel_exchange() {
    make_initramfs
    start_server "${SMALL_ARRAY[@]}" --set library.drives=1 "$@"
    qemu-io -f raw -c 'write -P 0 0 64M' -c 'write -P 7 64M 64K' "$uri"
    restart_server --set timing.mode=real
    boot exchange
    # A load and an exchange take over nine seconds.
    status_is '.counters.mounts >= 2 * (.libraries | length) and .modelled_seconds > 9'
    qemu-io -f raw -c 'read -P 7 64M 128K' "$uri"
    stop_server
}

# boot_with_disk STEP MEBIBYTES: runs a step in which the server is in the guest too.
boot_with_disk() {
    make_initramfs
    truncate -s 2G image
    mkfs.ext4 -q -F image
    qemu-system-x86_64 -accel tcg -m "$2" -nodefaults -nic none -display none -no-reboot \
        -kernel "$KERNEL/vmlinuz" -initrd initramfs -append "console=ttyS0 quiet panic=-1 step=$1" \
        -serial file:console.log -drive file=image,format=raw,if=virtio,cache=unsafe 2>qemu.log &
    wait $!
    expect_guest_passed
}

# The filesystem gets more data than the guest has memory.
case_kernel_same_host() {
    boot_with_disk same_host 420
}

case_kernel_years() {
    boot_with_disk years 1024
}

case_kernel_additions() {
    boot_with_disk additions 1024
}

case_kernel_battery() {
    boot_with_disk battery 1024
}

# shellcheck shell=bash disable=SC2154 # common.sh sets the variables
# The package under a booted systemd, in a guest whose root is made of this machine's own files.

readonly SYSTEMD_PACKAGES=(systemd libsystemd-shared udev nbd-client)
readonly SYSTEMD_PROGRAMS=(bash sh cat cmp cp dd grep ln mkdir sleep stat sync true mount umount findmnt
    lsblk nsenter fsck fsck.ext4 mkfs.ext4)

make_systemd_root() {
    local directory package
    mkdir -p root/{dev,etc/systemd/system/multi-user.target.wants,mnt/railyard,proc,run,sys,tmp,var/lib}
    for directory in bin sbin lib lib64; do
        mkdir -p "root/usr/$directory"
        ln -s "usr/$directory" root
    done
    package=$(RAILYARD_BIN=$(dirname "$(command -v railyard)") "$repository/packaging/deb/build.sh" .)
    dpkg-deb --fsys-tarfile "$package" | tar -x --keep-directory-symlink -C root
    {
        dpkg -L "${SYSTEMD_PACKAGES[@]}" | grep -E '^(/usr)?/(s?bin|lib)/'
        type -P "${SYSTEMD_PROGRAMS[@]}"
        type -P "${SYSTEMD_PROGRAMS[@]}" | xargs realpath
    } | while read -r path; do [[ -d $path ]] || echo "$path"; done |
        tar -c --files-from - 2>/dev/null | tar -x --keep-directory-symlink -C root
    find root/usr/{s,}bin root/usr/lib/systemd -maxdepth 1 -type f -executable -print0 |
        { xargs -0 ldd 2>/dev/null || true; } | grep -oP '\s\K/[^ ]+(?= \()' | sort -u |
        tar -c --dereference --files-from - 2>/dev/null | tar -x --keep-directory-symlink -C root
    # The emulated processor is slow, and nothing here needs these.
    rm -r root/usr/lib/systemd/system/{sysinit,multi-user,timers}.target.wants
    mkdir root/usr/lib/systemd/system/sysinit.target.wants
    ln -s ../systemd-{journald,udevd}.service root/usr/lib/systemd/system/sysinit.target.wants

    cp /etc/os-release root/etc
    tr -d - </proc/sys/kernel/random/uuid >root/etc/machine-id
    systemd-sysusers --root "$scratch/root" 2>/dev/null
    install "$repository/integration/clients/systemd-steps.sh" root/steps
    cat >root/etc/systemd/system/steps.service <<END
[Unit]
After=railyard.service
FailureAction=poweroff-force
SuccessAction=poweroff
[Service]
Type=oneshot
TimeoutStartSec=90
ExecStart=/steps
StandardOutput=file:/dev/console
[Install]
WantedBy=multi-user.target
END
    systemctl --root root enable remote-fs.target railyard.service steps.service
}

# boot_systemd STEP: runs one step of systemd-steps.sh.
boot_systemd() {
    qemu-system-x86_64 -accel tcg -cpu qemu64 -m 512 -nodefaults -nic none -display none -no-reboot \
        -kernel "$KERNEL/vmlinuz" -initrd initramfs -serial file:console.log \
        -append "console=ttyS0 quiet panic=-1 step=systemd then=$1 systemd.unit=multi-user.target" \
        -drive file=image,format=raw,if=virtio,cache=unsafe 2>qemu.log &
    wait $!
    expect_guest_passed
    if grep -i 'ordering cycle' console.log; then fail "the units wait for each other"; fi
}

# Nothing is flushed before either power-off. The guest's processor also lacks AVX2.
case_kernel_systemd() {
    local array=var/lib/railyard/array name
    make_systemd_root
    head -c 300K /dev/urandom >root/expected
    railyard init "root/$array" --set library.slots=1 --set disc.size=8MiB --set array.parity_libraries=2 \
        --set controller.buffer=8MiB --set controller.battery=/run/railyard "$@"
    chown -R "$(awk -F : '$1 == "railyard" { print $3 }' root/etc/passwd)" root/var/lib/railyard
    truncate -s 1G image
    mkfs.ext4 -q -F -d root image
    rm -r root
    make_bare_initramfs
    sed -i -E '/xfs|btrfs|raid6|xor|zstd|dm-/d' root/modules/order
    pack_initramfs

    boot_systemd by_hand
    boot_systemd at_boot

    debugfs -R "rdump $array ." image
    debugfs -R "dump expected expected" image
    rm -r array/library-{0,1}
    railyard serve array --set controller.battery=off --run "nbdcopy \"\$uri\" drive"
    dumpe2fs -h drive | grep 'Filesystem features' | grep -v needs_recovery
    e2fsck -fn drive
    for name in by_hand at_stop at_boot at_restart; do debugfs -R "cat $name" drive | cmp expected; done
}

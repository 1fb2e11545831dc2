#!/bin/busybox sh
# The guest's first process. /job gives it functions, variables and the command, as "$@".
# If this script ends, the kernel panics, QEMU exits, and the host reports the console.
set -e
/bin/busybox mkdir -p /proc /sys /dev /lower /userland /guest /scratch
/bin/busybox mount -t proc proc /proc
/bin/busybox --install -s /bin
mount -t sysfs sys /sys
mount -t devtmpfs dev /dev
. /job
load_modules

share() {
    mount -t 9p -o "trans=virtio,version=9p2000.L,msize=512000,cache=loose,noatime,$3" "$1" "$2"
}

# Show the layers $2 at the guest's path $1. What is written there stays in the guest's memory.
overlay() {
    scratch=$(mktemp -d -p /scratch)
    mkdir -p -m "${3:-755}" "$scratch/upper" "$scratch/work" "/guest$1"
    mount -t overlay -o "lowerdir=$2,upperdir=$scratch/upper,workdir=$scratch/work" \
        overlay "/guest$1"
}

make_writable() {
    for path; do
        if [ -d "/lower$path" ] && [ ! -L "/lower$path" ]; then
            overlay "$path" "/lower$path" 1777
        fi
    done
}

mount_host() {
    mount -o bind /lower /guest
    make_writable /tmp /var/tmp /run
}

mount_userland_over_host() {
    share userland /userland ro
    overlay "" /userland:/lower
    for path in $own_folders; do
        if [ -d "/userland$path" ]; then overlay "$path" "/userland$path"; fi
    done
    mount -t tmpfs -o mode=755 run /guest/run
    cp -Rf /added/* /guest
    make_folders_public
}

mount_the_rest() {
    mount -t proc proc /guest/proc
    mount -t sysfs sys /guest/sys
    mount -t debugfs debug /guest/sys/kernel/debug
    if [ -d /sys/kernel/config ]; then
        mount -t configfs config /sys/kernel/config
        mount -t configfs config /guest/sys/kernel/config
    fi
    mount -t devtmpfs dev /guest/dev
    mkdir -p /dev/pts /dev/shm
    mount -t devpts -o ptmxmode=666 pts /guest/dev/pts
    ln -s /proc/self/fd /dev/fd
    ln -s fd/0 /dev/stdin
    ln -s fd/1 /dev/stdout
    ln -s fd/2 /dev/stderr
    make_writable /dev/shm
    mkdir -p /guest/run/aiokms-vm
    mount -t tmpfs tmp /guest/run/aiokms-vm
    mkdir -m 700 /guest/run/aiokms-vm/runtime /guest/run/aiokms-vm/host
    mkdir -m 1777 /guest/run/aiokms-vm/tmp /guest/run/aiokms-vm/cache
    mount -o bind /lower /guest/run/aiokms-vm/host
    mkdir -p "/guest$folder"
    share folder "/guest$folder" rw
}

run_command() {
    # Ports 1 to 3 are stdout, stderr and the status. They appear a moment after their driver.
    until [ -e /dev/vport*p1 ] && [ -e /dev/vport*p2 ] && [ -e /dev/vport*p3 ]; do usleep 1000; done
    # A port can be open only once, so the command gets pipes: with those, >/dev/stderr works.
    mkfifo /stdout /stderr
    tee /dev/vport*p1 </stdout | wc -c >/stdout.size &
    tee /dev/vport*p2 </stderr | wc -c >/stderr.size &

    mount -t cgroup2 cgroup /sys/fs/cgroup
    job=/sys/fs/cgroup/job
    mkdir $job
    status=0
    (echo 0 >$job/cgroup.procs && exec setsid "$@" </dev/null >/stdout 2>/stderr) || status=$?
    # Whatever the command left running in the guest would hold the pipes open.
    echo 1 >$job/cgroup.kill
    wait
    sync
    # With the sizes, the host knows when it has all the output. It then ends the machine.
    echo "$status $(cat /stdout.size) $(cat /stderr.size)" >"$(echo /dev/vport*p3)"
    while :; do sleep 1000; done
}

# systemd must be the first process, so the command is run from a child that stays behind here.
boot_systemd_and_run_command() {
    # With these, it would think that it is in the host's container.
    rm -f /guest/.dockerenv /guest/etc/nologin
    mkfifo /guest/run/aiokms-vm/booted
    exec 3<>/guest/run/aiokms-vm/booted
    (
        trap 'poweroff -f' EXIT
        read -r _ <&3
        run_command "$@" 3<&-
    ) &
    cd /guest
    mount -o move . /
    exec chroot . /lib/systemd/systemd 3<&-
}

share root /lower ro
mount -t tmpfs scratch /scratch
if [ -n "$own_folders" ]; then mount_userland_over_host; else mount_host; fi
mount_the_rest
make_cards
ip link set lo up
if $systemd; then boot_systemd_and_run_command "$@"; else run_command "$@"; fi

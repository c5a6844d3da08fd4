# shellcheck shell=bash
# Two Debian 12 containers that run systemd, host1 and host2, with a cable between their eth1 and no other network.
# The caller has set $work, and is root in a network and mount namespace of its own.

declare -A containers leaders
cgroup=$(findmnt --first-only --noheadings --types cgroup2 --output TARGET)$(sed -n 's/^0:://p' /proc/self/cgroup)/weft-$$

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

# await WHAT COMMAND...
await() {
    local what=$1 deadline=$((SECONDS + 90))
    shift
    until "$@" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || fail "waited in vain for $what"
        sleep 0.1
    done
}

# on N SCRIPT: runs it in the home directory of host N. A shared directory stands in for the network that scp needs.
on() {
    nsenter --target "${leaders[$1]}" --all env -i DEBIAN_FRONTEND=noninteractive PATH=/usr/sbin:/usr/bin N="$1" bash -e -o pipefail -c '
        scp() { local to=${*: -1}; cp "${@:1:$#-1}" "/homes/${to%:}/"; }
        cd "/homes/host$N"
        '"$2" </dev/null
}

find_leader() {
    leaders[$1]=$(pgrep --parent "$(pgrep --parent "${containers[$1]}")" --exact systemd)
}

# systemd takes over the cgroup that it starts in, so each container gets a new one and sees no other.
run_container() {
    mkdir -p "$cgroup/host$1"
    echo "$BASHPID" >"$cgroup/host$1/cgroup.procs"
    exec unshare --cgroup --pid --mount-proc --kill-child \
        sh -c 'mount -t cgroup2 cgroup /sys/fs/cgroup && exec "$@"' - \
        systemd-nspawn --quiet --boot --register=no --keep-unit --console=passive --link-journal=no \
        --resolv-conf=off --directory "$work/root$1" --machine "host$1" --bind "$work/homes:/homes" \
        --private-network
}

# boot_hosts ROOT: each host gets its own overlay on the root file system.
boot_hosts() {
    local n
    mount -t tmpfs run /run
    for n in 1 2; do
        mkdir -p "$work"/{upper,scratch,root,homes/host}$n
        mount -t overlay root -o "lowerdir=$1,upperdir=$work/upper$n,workdir=$work/scratch$n" "$work/root$n"
        echo "host$n" >"$work/root$n/etc/hostname"
        echo "127.0.0.1 localhost host$n" >"$work/root$n/etc/hosts"
        run_container $n >"$work/console$n" &
        containers[$n]=$!
    done
    for n in 1 2; do
        await "systemd on host$n" find_leader $n
        await "host$n to boot" on $n 'systemctl is-active multi-user.target'
        # Its name keeps the namespace, and so the cable's carrier, after the host has shut down.
        ip netns attach "host$n" "${leaders[$n]}"
    done
    ip link add eth1 netns host1 index 11 type veth peer eth1 netns host2 index 12
}

remove_hosts() {
    local n
    for n in "${!containers[@]}"; do
        kill -KILL "${containers[$n]}" 2>/dev/null || true
        wait "${containers[$n]}" 2>/dev/null || true
    done
    [[ ! -d $cgroup ]] || await "the containers to end" find "$cgroup" -depth -type d -delete
}

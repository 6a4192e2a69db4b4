/* What bindgen cannot reach in DPDK: inline functions, macros, and fields in anonymous unions. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_eth_ring.h>
#include <rte_ethdev.h>
#include <rte_lcore.h>
#include <rte_mbuf.h>
#include <rte_ring.h>
#include <rte_version.h>

#define TM_FIELD(name, field, size)                                         \
	_Static_assert(sizeof(((struct rte_mbuf *)0)->field) == size, #field); \
	static const size_t TM_MBUF_##name = offsetof(struct rte_mbuf, field)

TM_FIELD(BUF_ADDR, buf_addr, sizeof(void *));
TM_FIELD(BUF_LEN, buf_len, 2);
TM_FIELD(DATA_OFF, data_off, 2);
TM_FIELD(DATA_LEN, data_len, 2);
TM_FIELD(PKT_LEN, pkt_len, 4);
TM_FIELD(REFCNT, refcnt, 2);
TM_FIELD(NB_SEGS, nb_segs, 2);
TM_FIELD(OL_FLAGS, ol_flags, 8);
TM_FIELD(POOL, pool, sizeof(void *));
TM_FIELD(RSS_HASH, hash.rss, 4);
TM_FIELD(VLAN_TCI, vlan_tci, 2);
TM_FIELD(TX_OFFLOAD, tx_offload, 8);

static const uint16_t TM_HEADROOM = RTE_PKTMBUF_HEADROOM;
static const uint32_t TM_L2_LEN_SHIFT = RTE_MBUF_L2_LEN_OFS;
static const uint32_t TM_L3_LEN_SHIFT = RTE_MBUF_L3_LEN_OFS;
static const uint32_t TM_L4_LEN_SHIFT = RTE_MBUF_L4_LEN_OFS;
static const uint32_t TM_TSO_SEGSZ_SHIFT = RTE_MBUF_TSO_SEGSZ_OFS;

static const uint64_t TM_F_BORROWED = RTE_MBUF_F_INDIRECT | RTE_MBUF_F_EXTERNAL;
static const uint64_t TM_F_RX_IP_MASK = RTE_MBUF_F_RX_IP_CKSUM_MASK;
static const uint64_t TM_F_RX_IP_GOOD = RTE_MBUF_F_RX_IP_CKSUM_GOOD;
static const uint64_t TM_F_RX_L4_MASK = RTE_MBUF_F_RX_L4_CKSUM_MASK;
static const uint64_t TM_F_RX_L4_GOOD = RTE_MBUF_F_RX_L4_CKSUM_GOOD;
static const uint64_t TM_F_RX_L4_STALE = RTE_MBUF_F_RX_L4_CKSUM_NONE;
static const uint64_t TM_F_RX_LRO = RTE_MBUF_F_RX_LRO;
static const uint64_t TM_F_RX_VLAN_STRIPPED = RTE_MBUF_F_RX_VLAN_STRIPPED;
static const uint64_t TM_F_RX_RSS_HASH = RTE_MBUF_F_RX_RSS_HASH;
static const uint64_t TM_F_TX_TCP_V4 = RTE_MBUF_F_TX_TCP_CKSUM | RTE_MBUF_F_TX_IPV4;
static const uint64_t TM_F_TX_TCP_V6 = RTE_MBUF_F_TX_TCP_CKSUM | RTE_MBUF_F_TX_IPV6;
/* Added to one of those two: ena does not take TSO to imply the TCP checksum. */
static const uint64_t TM_F_TX_TSO = RTE_MBUF_F_TX_TCP_SEG;
static const uint64_t TM_F_TX_IP_CHECKSUM = RTE_MBUF_F_TX_IP_CKSUM;

static const uint64_t TM_RX_OFFLOAD_IP_CHECKSUM = RTE_ETH_RX_OFFLOAD_IPV4_CKSUM;
static const uint64_t TM_RX_OFFLOAD_TCP_CHECKSUM = RTE_ETH_RX_OFFLOAD_TCP_CKSUM;
static const uint64_t TM_RX_OFFLOAD_LRO = RTE_ETH_RX_OFFLOAD_TCP_LRO;
static const uint64_t TM_RX_OFFLOAD_SCATTER = RTE_ETH_RX_OFFLOAD_SCATTER;
static const uint64_t TM_RX_OFFLOAD_RSS_HASH = RTE_ETH_RX_OFFLOAD_RSS_HASH;
static const uint64_t TM_RX_OFFLOAD_VLAN_FILTER = RTE_ETH_RX_OFFLOAD_VLAN_FILTER;
static const uint64_t TM_TX_OFFLOAD_IP_CHECKSUM = RTE_ETH_TX_OFFLOAD_IPV4_CKSUM;
static const uint64_t TM_TX_OFFLOAD_TCP_CHECKSUM = RTE_ETH_TX_OFFLOAD_TCP_CKSUM;
static const uint64_t TM_TX_OFFLOAD_TSO = RTE_ETH_TX_OFFLOAD_TCP_TSO;
/* Some NICs hash TCP over IPv6 only under the last flag, even with no extension header. */
static const uint64_t TM_RSS_TCP =
	RTE_ETH_RSS_NONFRAG_IPV4_TCP | RTE_ETH_RSS_NONFRAG_IPV6_TCP | RTE_ETH_RSS_IPV6_TCP_EX;

static const size_t TM_RETA_GROUP = RTE_ETH_RETA_GROUP_SIZE;
static const size_t TM_MAX_LCORES = RTE_MAX_LCORE;
static const size_t TM_MAX_RING_QUEUES = RTE_PMD_RING_MAX_RX_RINGS;
static const uint16_t TM_MAX_PORTS = RTE_MAX_ETHPORTS;
static const unsigned TM_RING_ONE_PRODUCER = RING_F_SP_ENQ;
static const unsigned TM_RING_ONE_CONSUMER = RING_F_SC_DEQ;

int tm_errno(void);

/* Sends all of DPDK's log to `sink`. */
void tm_capture_log(void (*sink)(const char *text, size_t len));

uint16_t tm_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);
uint16_t tm_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);
uint16_t tm_tx_prepare(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);

/* All or nothing. The mbufs keep the lengths, offset and flags of their last use. */
bool tm_pool_get(struct rte_mempool *pool, struct rte_mbuf **mbufs, unsigned count);
/* Each mbuf must be direct, unchained, unshared and from `pool`. */
void tm_pool_put(struct rte_mempool *pool, struct rte_mbuf *const *mbufs, unsigned count);

struct rte_mbuf *tm_mbuf_alloc(struct rte_mempool *pool);
void tm_mbuf_free(struct rte_mbuf *mbuf);
bool tm_mbuf_linearize(struct rte_mbuf *mbuf);
/* Puts back the VLAN tag that a port took out. It does nothing to a shared mbuf. */
void tm_mbuf_restore_vlan(struct rte_mbuf *mbuf);
/* Copies a received chain into one buffer of `pool`, headroom and all. Null if there is none or it
 * is too small. */
struct rte_mbuf *tm_mbuf_gather(const struct rte_mbuf *chain, struct rte_mempool *pool);

/* Frees every mbuf that waits in the ring. */
void tm_ring_drain(struct rte_ring *ring);

/* Whether the link is up, without waiting. `mbps` is 0 when the speed is unknown. */
bool tm_link(uint16_t port, uint32_t *mbps);

/* DPDK's Toeplitz hash of `count` words in host order. `key` is aligned to four bytes. */
uint32_t tm_softrss(uint32_t *words, uint32_t count, const uint8_t *key);

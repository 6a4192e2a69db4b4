#define _GNU_SOURCE
#include "shim.h"

#include <stdio.h>
#include <string.h>

#include <rte_log.h>
#include <rte_thash.h>

int tm_errno(void)
{
	return rte_errno;
}

static void (*log_sink)(const char *, size_t);

static ssize_t write_log(void *cookie, const char *text, size_t len)
{
	log_sink(text, len);
	return len;
}

void tm_capture_log(void (*sink)(const char *, size_t))
{
	log_sink = sink;
	FILE *stream = fopencookie(NULL, "w", (cookie_io_functions_t){.write = write_log});
	if (stream != NULL)
		rte_openlog_stream(stream);
}

uint16_t tm_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_rx_burst(port, queue, mbufs, count);
}

uint16_t tm_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_tx_burst(port, queue, mbufs, count);
}

uint16_t tm_tx_prepare(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_tx_prepare(port, queue, mbufs, count);
}

bool tm_pool_get(struct rte_mempool *pool, struct rte_mbuf **mbufs, unsigned count)
{
	return rte_mempool_get_bulk(pool, (void **)mbufs, count) == 0;
}

void tm_pool_put(struct rte_mempool *pool, struct rte_mbuf *const *mbufs, unsigned count)
{
	rte_mempool_put_bulk(pool, (void *const *)mbufs, count);
}

struct rte_mbuf *tm_mbuf_alloc(struct rte_mempool *pool)
{
	return rte_pktmbuf_alloc(pool);
}

void tm_mbuf_free(struct rte_mbuf *mbuf)
{
	rte_pktmbuf_free(mbuf);
}

bool tm_mbuf_linearize(struct rte_mbuf *mbuf)
{
	return rte_pktmbuf_linearize(mbuf) == 0;
}

void tm_mbuf_restore_vlan(struct rte_mbuf *mbuf)
{
	rte_vlan_insert(&mbuf);
}

struct rte_mbuf *tm_mbuf_gather(const struct rte_mbuf *chain, struct rte_mempool *pool)
{
	if (chain->pkt_len > rte_pktmbuf_data_room_size(pool))
		return NULL;
	struct rte_mbuf *whole = rte_pktmbuf_alloc(pool);
	if (whole == NULL)
		return NULL;
	whole->data_off = 0;
	whole->ol_flags = chain->ol_flags & ~TM_F_BORROWED;
	whole->tx_offload = chain->tx_offload;
	whole->hash.rss = chain->hash.rss;
	for (const struct rte_mbuf *part = chain; part != NULL; part = part->next) {
		char *end = rte_pktmbuf_append(whole, part->data_len);
		if (end == NULL)
			break;
		memcpy(end, rte_pktmbuf_mtod(part, const char *), part->data_len);
	}
	return whole;
}

void tm_ring_drain(struct rte_ring *ring)
{
	void *mbuf;
	while (rte_ring_dequeue(ring, &mbuf) == 0)
		rte_pktmbuf_free(mbuf);
}

bool tm_link(uint16_t port, uint32_t *mbps)
{
	struct rte_eth_link link = {0};
	bool up = rte_eth_link_get_nowait(port, &link) == 0 && link.link_status == RTE_ETH_LINK_UP;
	*mbps = up && link.link_speed != RTE_ETH_SPEED_NUM_UNKNOWN ? link.link_speed : 0;
	return up;
}

uint32_t tm_softrss(uint32_t *words, uint32_t count, const uint8_t *key)
{
	return rte_softrss(words, count, key);
}

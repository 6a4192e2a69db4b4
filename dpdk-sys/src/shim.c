#define _GNU_SOURCE
#include "shim.h"

#include <stdio.h>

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

void tm_mbuf_free(struct rte_mbuf *mbuf)
{
	rte_pktmbuf_free(mbuf);
}

bool tm_mbuf_linearize(struct rte_mbuf *mbuf)
{
	return rte_pktmbuf_linearize(mbuf) == 0;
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

use crate::Protocol;
pub static MR_ASAP: Protocol = Protocol {
    name: "mr-asap",
    number: 2,
    summary: "not written yet",
    has_p4: false,
    ..crate::gmm::GMM
};

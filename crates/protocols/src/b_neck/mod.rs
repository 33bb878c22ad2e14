use crate::Protocol;
pub static B_NECK: Protocol = Protocol {
    name: "b-neck",
    number: 3,
    summary: "not written yet",
    has_p4: false,
    ..crate::gmm::GMM
};
